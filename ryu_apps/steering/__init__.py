"""From chains and the fabric to flow rules, and from those to ordered writes. Needs no switch."""
