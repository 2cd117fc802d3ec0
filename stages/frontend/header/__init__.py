"""Reading the signal fields, which say what format the rest of the frame has."""
