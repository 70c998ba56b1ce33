"""What the operator says about the site, and the terms in which it is said."""
