"""Tables, benchmark formats, the run file, exports and plots."""
