"""Newton steps on a barrier, for convex objectives on which cheaper steps make no headway."""
