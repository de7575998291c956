//! Regions, coverage and the cell tree.
