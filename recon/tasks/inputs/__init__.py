"""From the caller's arrays and keywords to checked tensors and options."""
