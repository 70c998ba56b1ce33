"""What a problem and a plan are, and the figures and bounds that follow from them."""
