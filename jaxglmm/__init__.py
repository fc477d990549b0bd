"""Multiresponse generalized linear mixed models by maximum likelihood, on JAX."""
