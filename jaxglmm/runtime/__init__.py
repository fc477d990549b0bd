"""The machine under a fit: its devices, memory and threads."""
