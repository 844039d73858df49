"""The walk, helped by a spectrum or a computed normaliser wherever the kernel's values allow."""
