"""What each matrix is. A subclass of ``Projection`` registers its ``method`` when imported."""
