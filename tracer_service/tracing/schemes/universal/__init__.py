"""The universal decoder: Wald's test on a mixture of attacks, sizes and starting times."""
