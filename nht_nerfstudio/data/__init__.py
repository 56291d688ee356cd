"""Reading captures: their layouts, photos, masks and units."""
