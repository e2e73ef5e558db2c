"""Free boundaries: an infected region whose edge moves by a Stefan condition."""
