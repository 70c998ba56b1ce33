"""Chains as the operator asks for them and as the controller keeps them."""
