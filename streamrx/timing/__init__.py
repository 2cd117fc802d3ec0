"""Who worked on what and when, by the wall's clock or by modelled hardware's."""
