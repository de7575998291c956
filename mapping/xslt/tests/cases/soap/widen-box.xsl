<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="@*|node()">
    <xsl:copy><xsl:apply-templates select="@*|node()"/></xsl:copy>
  </xsl:template>
  <xsl:template match="p:south/text() | p:west/text()"><xsl:value-of select="floor(.)"/></xsl:template>
  <xsl:template match="p:north/text() | p:east/text()"><xsl:value-of select="ceiling(.)"/></xsl:template>
</xsl:stylesheet>
