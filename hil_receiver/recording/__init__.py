"""What a run stores: run folders, SigMF recordings and exports, and their readers."""
