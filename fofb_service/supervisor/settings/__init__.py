"""What operators have typed for one plane, and the files that it names."""
