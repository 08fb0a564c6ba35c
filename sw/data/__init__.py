"""Labelled audio: a loader for each data set, splits by patient, and the feature cache."""
