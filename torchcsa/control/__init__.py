"""The estimators, the controller and the switch rules. They see numbers, and never parameters."""
