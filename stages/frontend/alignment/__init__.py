"""Reading antennas that disagree as separate radios, and putting their frames together again."""
