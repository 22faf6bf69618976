"""Pure array functions for the device: proximal maps, projections and operators."""
