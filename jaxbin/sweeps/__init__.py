"""Any analysis over a grid."""
