"""`torch-zo finetune`."""
