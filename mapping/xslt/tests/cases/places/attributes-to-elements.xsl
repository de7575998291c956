<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/"><rows><xsl:apply-templates select="//route"/></rows></xsl:template>
  <xsl:template match="route"><row><xsl:apply-templates select="@*"/></row></xsl:template>
  <xsl:template match="@*"><xsl:element name="{name()}"><xsl:value-of select="."/></xsl:element></xsl:template>
  <xsl:template match="route/@km[. > 1]"><far metres="{. * 1000}"/></xsl:template>
</xsl:stylesheet>
