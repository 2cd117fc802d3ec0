"""Who worked on what and when, by the wall's clock or modelled hardware's: traces, figures and pictures."""
