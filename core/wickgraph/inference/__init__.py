"""What can be learnt from a model beyond Z: samples, ground states, fits and bounds."""
