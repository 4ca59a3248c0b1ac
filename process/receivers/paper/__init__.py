"""The receivers of Wang and Liew's paper."""
