"""The sweep in fixed shapes, for many chains on an accelerator."""
