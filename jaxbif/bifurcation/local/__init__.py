"""What happens at one bifurcation point: normal forms and border collisions."""
