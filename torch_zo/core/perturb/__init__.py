"""The only code that writes to parameters: spaces, and the backends of the streamed one."""
