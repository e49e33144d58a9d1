"""Rules for JAX's transformations, and control flow that stays cheap under them."""
