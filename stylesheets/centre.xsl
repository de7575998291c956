<?xml version="1.0" encoding="UTF-8"?>
<!-- A request that states a centre and a size. Used by services/maps.toml. -->
<xsl:stylesheet version="1.0"
    xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:m="urn:cellway:maps"
    exclude-result-prefixes="m">

  <xsl:template match="/">
    <xsl:for-each select="//m:PlacesAround">
      <region>
        <xsl:call-template name="around">
          <xsl:with-param name="dimension" select="'lat'"/>
          <xsl:with-param name="centre" select="m:lat"/>
          <xsl:with-param name="size" select="m:height"/>
        </xsl:call-template>
        <xsl:call-template name="around">
          <xsl:with-param name="dimension" select="'lon'"/>
          <xsl:with-param name="centre" select="m:lon"/>
          <xsl:with-param name="size" select="m:width"/>
        </xsl:call-template>
      </region>
    </xsl:for-each>
  </xsl:template>

  <!-- The same arithmetic as the origin's, so that both agree on the last digit. -->
  <xsl:template name="around">
    <xsl:param name="dimension"/>
    <xsl:param name="centre"/>
    <xsl:param name="size"/>
    <range dimension="{$dimension}" low="{$centre - $size div 2}" high="{$centre + $size div 2}"/>
  </xsl:template>
</xsl:stylesheet>
