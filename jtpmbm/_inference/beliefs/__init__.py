"""Link beliefs: approximate probabilities of all links at once, by belief propagation, with no random numbers."""
