"""What a site tells of its participants, with small cells protected before anything leaves."""
