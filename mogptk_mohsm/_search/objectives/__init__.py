"""The likelihoods that candidates are trained on, from cheap approximations to the true one."""
