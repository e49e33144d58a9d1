"""Users' inputs as pytrees of checked arrays. Pickles name `opaque`, so it stays here."""
