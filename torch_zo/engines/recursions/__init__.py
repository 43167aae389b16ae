"""The engines named "recursion": each method's own update formula."""
