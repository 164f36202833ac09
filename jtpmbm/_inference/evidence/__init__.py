"""The sum of all hypotheses' weights, estimated by sampling."""
