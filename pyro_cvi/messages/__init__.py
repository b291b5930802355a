"""Expected log-densities and their derivatives: in closed form, by quadrature, or from draws."""
