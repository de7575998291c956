<?xml version="1.0" encoding="UTF-8"?>
<!-- A request that states the four edges of a box. Used by services/places-xslt.toml. -->
<xsl:stylesheet version="1.0"
    xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:example:places"
    exclude-result-prefixes="p">

  <xsl:template match="/">
    <xsl:apply-templates select="*/*[local-name() = 'Body']/p:FindPlaces"/>
  </xsl:template>

  <xsl:template match="p:FindPlaces">
    <region>
      <range dimension="lat" low="{p:south}" high="{p:north}"/>
      <range dimension="lon" low="{p:west}" high="{p:east}"/>
    </region>
  </xsl:template>
</xsl:stylesheet>
