"""UVFITS files (random groups, as in AIPS Memo 117), shown as the tables of a Measurement Set.

Nothing is converted or copied, so every selection and check of a set serves them too.
"""
