"""What all tree formats share: nodes, regions, and what their counts reveal."""
