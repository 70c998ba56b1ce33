"""The one way that anything changes: state, plan, instances, rules, store."""
