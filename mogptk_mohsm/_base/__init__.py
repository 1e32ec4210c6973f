"""What all layers share: types, errors, units, the machine's limits, the table of components."""
