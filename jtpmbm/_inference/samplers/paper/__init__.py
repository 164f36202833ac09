"""The paper's Gibbs and Metropolis-Hastings samplers."""
