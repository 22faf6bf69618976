"""The fo-relax command."""
