"""The parts of the test for a minimum that know no solver."""
