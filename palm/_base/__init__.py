"""What everything uses: errors, checked arrays and versioned files."""
