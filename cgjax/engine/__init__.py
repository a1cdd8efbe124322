"""The solver loop and what it needs: turning, searching, stopping, differentiating."""
