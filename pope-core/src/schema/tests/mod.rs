//! Values against plain models.
