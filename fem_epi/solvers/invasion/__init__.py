"""The problem linearised at the disease-free state: R0, the growth rate and the eigenfunction."""
