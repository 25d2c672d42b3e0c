"""Free Gaussians, whose weights, means and covariances are all solved for."""
