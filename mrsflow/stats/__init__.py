"""The group level: gathering results, agreement and ANOVA."""
