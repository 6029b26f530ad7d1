"""Russek, Momennejad, Botvinick, Gershman and Daw (2017), PLoS Computational Biology 13: e1005768."""
