"""Devices, precision, and the record of a run in progress."""
