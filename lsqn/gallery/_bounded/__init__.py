"""Problems with bounds."""
