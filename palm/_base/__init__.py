"""What everything uses: errors, checked arrays, and safe and versioned files."""
