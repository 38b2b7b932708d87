"""What is still to pay on the claims that are already reported; `model` says in what order."""
