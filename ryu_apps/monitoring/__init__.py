"""What is observed: the fabric, whether VNFs forward, rates and connections."""
